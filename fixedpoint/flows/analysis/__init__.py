"""What is known of a step before it is quantised: each node's uses, range, name and format."""
