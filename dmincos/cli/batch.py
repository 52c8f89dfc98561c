"""Workers as SLURM or PBS jobs, through dask-jobqueue."""

from __future__ import annotations

import dataclasses
import logging
import re
import shlex
import shutil
import subprocess
import sys
import time
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

from dask.utils import parse_bytes, parse_timedelta

from dmincos.errors import ClusterError, InputError, require_choice, require_integer
from dmincos.files import expanded, writing

logger = logging.getLogger("dmincos")

_STATUS_COMMANDS = {"slurm": ["squeue", "--noheader", "--jobs"], "pbs": ["qstat"]}


@dataclass(frozen=True)
class Config:
    """Each job is one worker process with `cores` threads. `prologue` and `directives` are copied as they are."""

    system: str
    jobs: int
    cores: int
    memory: str
    walltime: str
    queue: str = ""
    account: str = ""
    name: str = "dmincos"
    interface: str = ""
    python: str = sys.executable
    log_directory: str = "dmincos-logs"
    local_directory: str = ""
    queue_timeout: str = "1h"
    prologue: list[str] = field(default_factory=list)
    directives: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        require_choice("system", self.system, _STATUS_COMMANDS)
        for name, value in vars(self).items():
            if name in ("jobs", "cores"):
                require_integer(name, value, 1)
                continue
            is_list = name in ("prologue", "directives")
            lines = value if is_list and isinstance(value, list) else [None] if is_list else [value]
            if not all(isinstance(line, str) and not re.search(r"[\x00-\x1f]", line) for line in lines):
                raise InputError(
                    f"{name} must be {'a list of lines' if is_list else 'one line of text'}, not {value!r}"
                )
        if not re.fullmatch(r"[0-9]+:[0-5][0-9]:[0-5][0-9]", self.walltime) or self.wall_seconds < 60:
            raise InputError(f"walltime must be HH:MM:SS and at least a minute, not {self.walltime!r}")
        if not parse_bytes(self.memory) > 1e6 or not self.queue_seconds > 0:
            raise InputError("memory must be like '16GB', and queue_timeout like '30m'")

    @property
    def wall_seconds(self) -> int:
        hours, minutes, seconds = map(int, self.walltime.split(":"))
        return 3600 * hours + 60 * minutes + seconds

    @property
    def queue_seconds(self) -> float:
        return parse_timedelta(self.queue_timeout)


def read_config(path: Path) -> Config:
    try:
        settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        known = {each.name: each for each in dataclasses.fields(Config)}
        for name in settings.keys() - known.keys():
            raise InputError(f"{name!r} is not a setting; they are {', '.join(known)}")
        for name in {"system", "jobs", "cores", "memory", "walltime"} - settings.keys():
            raise InputError(f"the setting {name!r} is missing")
        return Config(**settings)
    except (OSError, ValueError, KeyError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None


def _quoted(value: str) -> str:
    """The value as one argument of a #SBATCH or #PBS line, which no shell expands."""
    return value if re.fullmatch(r"[\w./%@:-]+", value) else '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _job_settings(config: Config) -> dict[str, Any]:
    """The keywords for dask-jobqueue's cluster."""
    # dask-jobqueue pastes values into the script as they are, so each is quoted here.
    logs = str(expanded(config.log_directory).resolve())
    log = logs.replace("%", "%%") + "/%j.log" if config.system == "slurm" else logs + "/"
    margin = min(300, config.wall_seconds // 5)  # to hand its blocks over before the job is killed
    arguments = ["--lifetime", f"{config.wall_seconds - 1.5 * margin:.0f}s", "--lifetime-stagger", f"{margin // 2}s"]
    for flag, value in (("--interface", config.interface), ("--local-directory", config.local_directory)):
        arguments += [flag, value] if value else []
    return {
        "cores": config.cores,
        "processes": 1,
        "memory": config.memory,
        "walltime": config.walltime,
        "job_name": _quoted(config.name),
        "queue": _quoted(config.queue) if config.queue else None,
        "account": _quoted(config.account) if config.account else None,
        "python": shlex.quote(config.python),
        "worker_extra_args": [shlex.quote(argument) for argument in arguments],
        "job_script_prologue": config.prologue,
        "job_extra_directives": [f"-o {_quoted(log)}", f"-e {_quoted(log)}", *config.directives],
    }


def _classes(config: Config, failures: list[str]) -> tuple[Any, Any]:
    try:
        import dask_jobqueue
    except ImportError:
        raise InputError("--cluster needs dask-jobqueue: `pip install dask-jobqueue`, or the [cluster] extra") from None
    cluster = dask_jobqueue.SLURMCluster if config.system == "slurm" else dask_jobqueue.PBSCluster

    class Job(cluster.job_cls):  # type: ignore[name-defined]
        has_failed = False

        def __init__(
            self, *arguments: Any, security: Any = None, worker_extra_args: list[str], **settings: Any
        ) -> None:
            tls = security.get_tls_config_for_role("worker") if security else {}
            files = [
                f"--tls-{key.replace('_', '-')} {shlex.quote(path)}"
                for key, path in tls.items()
                if path and key != "ciphers"
            ]
            super().__init__(*arguments, worker_extra_args=worker_extra_args + files, **settings)

        async def _submit_job(self, script: str) -> str:
            try:
                return await super()._submit_job(script)
            except (OSError, RuntimeError) as error:  # it would vanish in a background callback
                self._report(str(error).split("stderr:")[-1].strip())
                return ""

        def _job_id_from_submit_output(self, output: str) -> str | None:
            """A job that was never queued has no number, and so is never cancelled."""
            try:
                return None if self.has_failed else super()._job_id_from_submit_output(output)
            except ValueError:
                self._report(f"{self.submit_command} answered {output.strip()!r}, with no job number")
                return None

        def _report(self, failure: str) -> None:
            self.has_failed = True
            failures.append(failure)
            logger.warning("submitting a job failed: %s", failure)

    return cluster, Job


def job_script(config: Config) -> str:
    job = _classes(config, [])[1]
    return job("tcp://SCHEDULER:PORT", name="WORKER", **_job_settings(config)).job_script()


def _has_left_the_queue(config: Config, job_id: str) -> bool:
    command = _STATUS_COMMANDS[config.system]
    if not shutil.which(command[0]):
        return False
    answer = subprocess.run([*command, job_id], capture_output=True, text=True)
    return not answer.stdout.strip() and (
        answer.returncode == 0 or bool(re.search("(?i)invalid job|unknown job|has finished", answer.stderr))
    )


@contextmanager
def submitted(config: Config, patience: float) -> Iterator[None]:
    """A client with at least one worker. Jobs that reach their walltime are replaced, and all end with the run."""
    from distributed import Client, Security

    failures: list[str] = []
    cluster_class, job = _classes(config, failures)
    if not shutil.which(job.submit_command):
        raise ClusterError(f"{job.submit_command} is not on the PATH. Run this on a login node of the cluster")
    with writing(config.log_directory):
        expanded(config.log_directory).mkdir(parents=True, exist_ok=True)
    security = Security()
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0", "interface": config.interface or None}
    encryption = {"security": security, "protocol": "tls://"} if security.require_encryption else {}
    try:
        cluster = cluster_class(
            job_cls=job, scheduler_options=scheduler, silence_logs="critical", **encryption, **_job_settings(config)
        )
    except (RuntimeError, ValueError) as error:
        raise ClusterError(f"cannot start the scheduler: {error}") from error
    with cluster, Client(cluster) as client:
        cluster.scale(jobs=config.jobs)
        _await_worker(config, cluster, client, failures, patience)
        cluster.why_no_workers = partial(_why_no_workers, config, cluster, failures)
        cluster.adapt(minimum_jobs=config.jobs, maximum_jobs=config.jobs)
        yield


def _why_no_workers(config: Config, cluster: Any, failures: list[str]) -> str:
    """The reason that no worker will come; or nothing, as long as some job may yet bring one."""
    if not failures:
        return ""
    if any(job.job_id and not _has_left_the_queue(config, job.job_id) for job in list(cluster.workers.values())):
        time.sleep(3)  # to spare the controller
        return ""
    return (
        f"no worker is left, and submitting a job to replace one failed: {failures[-1]}\n"
        "With -o FILE.zarr or --checkpoint, the same command resumes"
    )


def _await_worker(config: Config, cluster: Any, client: Any, failures: list[str], patience: float) -> None:
    started = asked_at = time.monotonic()
    advice = f"See the logs in {config.log_directory}, and check that `python` and `interface` suit the compute nodes"
    while not client.nthreads():
        if failures:
            raise ClusterError(f"submitting a job failed: {failures[0]}\nCheck the job script with --dry-run")
        if time.monotonic() - started > patience:
            raise ClusterError(
                f"no worker joined within {patience:g} s. If the queue is busy, raise queue_timeout. {advice}"
            )
        if time.monotonic() - asked_at > 3 + (asked_at - started) / 10:  # ever more rarely, to spare the controller
            asked_at = time.monotonic()
            jobs = [job.job_id for job in list(cluster.workers.values())]
            if jobs and all(job and _has_left_the_queue(config, job) for job in jobs):
                raise ClusterError(f"every job ended before its worker joined. {advice}")
        time.sleep(0.2)
