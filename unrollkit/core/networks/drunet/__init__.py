"""The built-in network: deepinv's DRUNet."""
