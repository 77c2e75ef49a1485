"""All that knows of the ranks of ``torch.distributed``."""
