"""What depends on the hardware or on XLA: platform choices, memory layout, staging, and processes."""
