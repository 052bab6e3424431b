"""Speed and memory, measured beside a peer in the same run where there is one."""
