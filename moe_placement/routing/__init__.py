"""Which replicas serve a batch: the rule, and the same result on the host and on the device."""
