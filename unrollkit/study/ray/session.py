"""The one place where Ray is started or joined."""

import gc
import logging
import os
import shutil
import socket
import sys
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest import mock

from unrollkit.errors import UnrollkitError
from unrollkit.study.environment import configure_ray
from unrollkit.study.ray.resources import allotted_cores

#: A socket's path may have 107 bytes, and Ray adds about 70 to this folder's.
_MAX_TEMP_BYTES = 20


@contextmanager
def without_api_server() -> Iterator[None]:
    """Start Ray heads without their API server.

    That process asks cloud metadata addresses who hosts it, even with the dashboard and usage
    statistics off, and no setting stops it.
    """
    with mock.patch("ray._private.node.Node.start_api_server"):
        yield


@contextmanager
def ray_session(address: str | None) -> Iterator[None]:
    """Join the cluster at `address`, or start a private Ray on the loopback interface."""
    embedded = address in (None, "local")
    configure_ray(embedded)
    import ray
    from ray._private import ray_constants, utils

    if embedded and ray_constants.ENABLE_RAY_CLUSTER:
        raise UnrollkitError(
            "Ray was imported before unrollkit could keep it on the loopback interface. "
            "Set RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER=0 before importing it."
        )
    if ray.is_initialized():
        raise UnrollkitError("This process is already connected to Ray. Call ray.shutdown() first.")
    options: dict[str, Any]
    with ExitStack() as stack:
        if embedded:
            folder = _short_temporary_folder()
            stack.callback(shutil.rmtree, folder, ignore_errors=True)
            options = {"address": "local", "include_dashboard": False, "_temp_dir": folder}
            # Ray's own count knows of a container's quota, and of no other limit.
            quota = int(utils.get_num_cpus(override_docker_cpu_warning=True))
            options["num_cpus"] = max(1, min(quota, allotted_cores()))
        else:
            _check_reachable(str(address))
            options = {"address": address}
        stack.callback(ray.shutdown)
        # Ray ends the process if another thread collects one of its handles during the shutdown.
        stack.callback(gc.collect)
        try:
            if embedded:
                _make_token_quietly()
            with without_api_server(), warnings.catch_warnings(action="ignore"):
                ray.init(logging_level=logging.CRITICAL, log_to_driver=False, **options)
        except Exception as error:  # Ray's time-outs are of several types, plain Exception too.
            cause = (str(error).strip() or type(error).__name__).splitlines()[0][:300]
            raise UnrollkitError(
                f"Ray did not start: {cause.split('. ')[0].rstrip('.')}. On a busy machine it can "
                "miss its own time limit. Nothing is lost: run the same command again."
                if embedded
                else f"Cannot connect to Ray at {address}: {cause}"
            ) from error
        yield


def _make_token_quietly() -> None:
    """Make the authentication token that a first start would make, without its line about it.

    That line comes from C++, whatever the log level, so only the file descriptor can catch it.
    """
    from ray._private.authentication.authentication_token_setup import ensure_token_if_auth_enabled

    with tempfile.TemporaryFile("w+", errors="replace") as caught:
        stderr = os.dup(2)
        try:
            os.dup2(caught.fileno(), 2)
            ensure_token_if_auth_enabled()
        finally:
            os.dup2(stderr, 2)
            os.close(stderr)
            caught.seek(0)
            sys.stderr.writelines(line for line in caught if "Generated new auth" not in line)


def _short_temporary_folder() -> str:
    usual = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    fits = len(os.fsencode(usual)) <= _MAX_TEMP_BYTES
    return tempfile.mkdtemp(prefix="ray-", dir=usual if fits else "/tmp")


def _check_reachable(address: str) -> None:
    """Ray itself keeps trying a dead address for minutes."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=10).close()
    except (OSError, ValueError, OverflowError) as error:
        raise UnrollkitError(
            f"No Ray cluster answers at {address} ({error}). --address takes the head's "
            "HOST:PORT, or auto on one of the cluster's nodes."
        ) from error
