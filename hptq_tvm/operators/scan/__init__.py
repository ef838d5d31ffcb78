"""A body that runs step after step, and the recurrent layers that are made of one."""
