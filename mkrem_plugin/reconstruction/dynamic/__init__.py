"""Time frames that borrow from one another."""
