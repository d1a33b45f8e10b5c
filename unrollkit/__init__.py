"""unrollkit."""
