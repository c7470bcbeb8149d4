"""Many deals at once: rows in, tables out, over cores, devices and clusters."""
