"""Workers, the cluster, the store and resuming. Nothing here knows of radio."""
