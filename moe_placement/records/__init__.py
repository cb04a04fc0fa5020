"""What was served and moved: the open window, and the files and metrics it goes to."""
