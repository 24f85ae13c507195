"""Each kind of core behind one interface, and the choice between them."""
