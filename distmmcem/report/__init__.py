"""What people read: progress, summaries."""
