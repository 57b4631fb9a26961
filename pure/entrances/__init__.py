"""What `ixtrial` needs of the engine beyond its public functions. An import contract allows it no other way in.

These modules serve this project alone, and may change from one release to the next.
"""
