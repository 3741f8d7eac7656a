"""What a run writes, and how it is taken up again."""
