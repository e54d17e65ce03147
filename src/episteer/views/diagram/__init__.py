"""A model in, its flow diagram out. `diagram` calls `graph`, `layout`, `shapes`, `pictures`."""
