"""Two gloo ranks on loopback."""

import os
from datetime import timedelta

import torch


def join(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if os.uname().sysname == "Darwin" else "lo"
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", f"file://{store}", timedelta(seconds=120), 2, rank)
