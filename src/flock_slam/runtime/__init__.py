"""What both drivers use: optimiser workers, result files and export."""
