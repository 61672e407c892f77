"""What a run gives: the Python result, the summary, the samples and the fields."""
