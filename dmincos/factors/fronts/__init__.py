"""The arithmetic of a supernodal factor, front by front: factoring up the tree, and selected inversion down it."""
