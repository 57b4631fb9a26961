"""Find R, and run it in a worker process. Nothing here imports numpy or pandas."""
