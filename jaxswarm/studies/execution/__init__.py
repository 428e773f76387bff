"""From cells to finished runs, on all devices and hosts."""
