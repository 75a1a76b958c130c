"""Messages between ranks, and the blocks that they hold of a DTensor."""
