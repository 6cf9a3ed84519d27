"""The sentences of `explain`: about the records of the evidence, and about events and switching surfaces."""
