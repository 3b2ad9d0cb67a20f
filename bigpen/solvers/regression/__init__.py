"""What `regress` needs beyond the shared path loop."""
