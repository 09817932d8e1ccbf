"""Place recognition, loop validation, loop closing and map merging."""
