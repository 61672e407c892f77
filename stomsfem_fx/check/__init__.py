"""The last stage: how far the statistics are from those of the fine model."""
