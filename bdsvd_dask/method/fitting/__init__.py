"""The default method: singular vectors, a tree grown from them, and the blocks that it links."""
