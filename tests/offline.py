"""Tests see no data but a clone's own, and reach no host but this one."""

import socket

import pytest


def is_loopback(host):
    return host in (None, "localhost", "127.0.0.1", "::1")


def enforce(patch, empty_folder):
    # Child processes inherit these. A loader that is given a folder never downloads.
    patch.setenv("SPARSEGUIDE_DATA", str(empty_folder))
    patch.delenv("POSTERIORDB", raising=False)
    patch.setenv("no_proxy", "*")  # a proxy on loopback would lead out
    resolve, connect = socket.getaddrinfo, socket.socket.connect

    def resolve_locally(host, *args, **kwargs):
        _check(host)
        return resolve(host, *args, **kwargs)

    def connect_locally(self, address):
        if self.family in (socket.AF_INET, socket.AF_INET6):
            _check(address[0])
        return connect(self, address)

    patch.setattr(socket, "getaddrinfo", resolve_locally)
    patch.setattr(socket.socket, "connect", connect_locally)


def _check(host):
    if not is_loopback(host):
        # Not an OSError, which a loader would report as missing data and carry on.
        pytest.fail(f"A test tried to reach {host}. Use simulated data or a loopback server.")
