"""Jobs: their store, the queue, and the processes that run them."""
