"""The graph of vector nodes that every stage reads, with its algebra, derivatives and intervals."""
