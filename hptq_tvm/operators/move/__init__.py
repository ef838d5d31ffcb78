"""Any rearrangement of elements: concat, slice, transpose, reshape, pad, gather."""
