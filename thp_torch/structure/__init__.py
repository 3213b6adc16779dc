"""What systems and designs are made of: streams, subbands, wiring, and the arrays of a design."""
