"""A fit whose groups are spread over the ranks of ``torch.distributed``.

In: each rank's part of a sum, and the names of the sites that all share. Out: the whole sum, on
every rank. Read ``ranks.py`` first: other layers reach the other processes only through ``Ranks``.
"""
