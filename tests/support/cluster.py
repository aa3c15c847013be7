"""PostgreSQL and a one-node Slurm that listen on loopback only and keep all their files in one folder."""

import contextlib
import getpass
import ipaddress
import os
import secrets
import shutil
import signal
import socket
import subprocess
import time
from pathlib import Path

import psutil

PATIENCE_S = 600


def wait_for(condition, what, patience=PATIENCE_S):
    """Return the first true value of `condition()`. The limit only keeps a broken run from hanging."""
    deadline = time.monotonic() + patience
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"Gave up waiting for {what}.")
        time.sleep(0.5)
    return value


def family(pid):
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(pid)
        return [process, *process.children(recursive=True)]
    return []


def kill(processes):
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.kill()
    wait_for(lambda: not any(map(_is_alive, processes)), "killed processes to end")


def _is_alive(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def _free_ports(count):
    with contextlib.ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in sockets]


def _program(name):
    folders = [os.environ["PATH"], "/usr/sbin", *map(str, sorted(Path("/usr/lib/postgresql").glob("*/bin")))]
    found = shutil.which(name, path=os.pathsep.join(folders))
    assert found, f"{name} is not installed. `make test-cluster` installs it."
    return found


class Cluster(contextlib.ExitStack):
    """Starts the servers as children of this process, and stops them when the block ends."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.servers = []
        self.slurm_conf = folder / "slurm.conf"

    def start_postgres(self):
        """Return the storage configuration of an AiiDA profile."""
        home, password, (port,) = self.folder / "postgres", secrets.token_hex(16), _free_ports(1)
        home.mkdir(mode=0o700)
        (home / "password").write_text(password)
        # PostgreSQL refuses to run as root.
        owner = {"user": "nobody", "cwd": home} if os.geteuid() == 0 else {}
        if owner:
            shutil.chown(home, "nobody")
            shutil.chown(home / "password", "nobody")
        initdb = [_program("initdb"), "-D", home / "data", "-U", "aiida", "--pwfile", home / "password"]
        initdb += ["--auth=scram-sha-256", "--encoding=UTF8", "--locale=C", "--no-sync"]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **owner)
        settings = ["-h", "127.0.0.1", "-p", str(port), "-k", home, "-F"]
        self._start("postgres", [_program("postgres"), "-D", home / "data", *settings], **owner)
        ready = [_program("pg_isready"), "-q", "-h", "127.0.0.1", "-p", str(port)]
        self._wait(lambda: subprocess.run(ready, check=False).returncode == 0, "PostgreSQL")
        return {
            "database_engine": "postgresql_psycopg",
            "database_hostname": "127.0.0.1",
            "database_port": port,
            "database_username": "aiida",
            "database_password": password,
            "database_name": "postgres",
            "repository_uri": (self.folder / "repository").as_uri(),
        }

    def start_slurm(self):
        self._start_munge()
        # Slurm binds to whatever the machine's name resolves to.
        host, address, prefix = socket.gethostname().split(".")[0], _own_address(), []
        if not ipaddress.ip_address(address).is_loopback:
            assert os.geteuid() == 0, f"{host} is not a loopback name, and only root can hide it from Slurm."
            host, address = "localhost", "127.0.0.1"
            prefix = ["unshare", "--uts", "sh", "-c", 'hostname localhost && exec "$@"', "sh"]
        for name in ("state", "spool"):
            (self.folder / name).mkdir()
        self.slurm_conf.write_text(self._slurm_configuration(host, address))
        for name in ("slurmctld", "slurmd"):
            self._start(name, [*prefix, _program(name), "-D", "-f", self.slurm_conf], env=self._environment())
        self._wait(lambda: self.slurm("sinfo", "-h", "-o", "%T", check=False) == "idle", "Slurm")
        self.callback(self._cancel_jobs)

    def slurm(self, *command, check=True):
        """Run a client of this Slurm and return what it printed."""
        done = subprocess.run(command, env=self._environment(), capture_output=True, text=True, check=False)
        assert not check or done.returncode == 0, done.stderr
        return done.stdout.strip()

    def listening_addresses(self):
        sockets = [s for server in self.servers for s in psutil.Process(server.pid).net_connections("inet")]
        return [s.laddr.ip for s in sockets if s.status == psutil.CONN_LISTEN]

    def logs(self):
        tails = ("\n".join(log.read_text().splitlines()[-15:]) for log in sorted(self.folder.glob("*.log")))
        return "\n\n".join(tails)

    def _environment(self):
        return os.environ | {"SLURM_CONF": str(self.slurm_conf)}

    def _start_munge(self):
        key = self.folder / "munge.key"
        key.touch(mode=0o600)
        key.write_bytes(secrets.token_bytes(128))
        files = {"key-file": "key", "socket": "socket", "pid-file": "pid", "seed-file": "seed"}
        options = [f"--{option}={self.folder}/munge.{ending}" for option, ending in files.items()]
        self._start("munged", [_program("munged"), "--foreground", *options])
        self._wait((self.folder / "munge.socket").exists, "MUNGE")

    def _slurm_configuration(self, host, address):
        controller, node = _free_ports(2)
        return f"""ClusterName=kubo
SlurmctldHost={host}({address})
SlurmctldPort={controller}
SlurmdPort={node}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={getpass.getuser()}
SlurmdUser={getpass.getuser()}
AuthInfo=socket={self.folder}/munge.socket
StateSaveLocation={self.folder}/state
SlurmdSpoolDir={self.folder}/spool
SlurmctldPidFile={self.folder}/slurmctld.pid
SlurmdPidFile={self.folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
ReturnToService=2
MessageTimeout=60
KillWait=5
MinJobAge=3600
# Room for every job at once: those that a test holds up must not keep the others from starting.
NodeName={host} NodeAddr={address} CPUs=32
PartitionName=main Nodes=ALL Default=YES State=UP
"""

    def _start(self, name, command, **options):
        log = self.enter_context((self.folder / f"{name}.log").open("w"))
        # In a session of its own a server outlives Ctrl-C, and is there to cancel its jobs.
        streams = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
        server = subprocess.Popen(command, start_new_session=True, **streams, **options)
        self.servers.append(server)
        self.callback(_stop, server)

    def _wait(self, ready, what):
        def is_ready():
            assert all(server.poll() is None for server in self.servers), f"A server ended:\n{self.logs()}"
            return ready()

        wait_for(is_ready, what, patience=180)

    def _cancel_jobs(self):
        if jobs := self.slurm("squeue", "-h", "-o", "%i", check=False).split():
            self.slurm("scancel", *jobs, check=False)
            wait_for(lambda: not self.slurm("squeue", "-h", check=False), "jobs to end", patience=120)


def _own_address():
    try:
        return socket.gethostbyname(socket.gethostname())
    except OSError:
        return "0.0.0.0"


def _stop(server):
    processes = family(server.pid)
    # SIGINT is the signal at which PostgreSQL does not wait for its clients. The others take it too.
    server.send_signal(signal.SIGINT)
    with contextlib.suppress(subprocess.TimeoutExpired):
        server.wait(20)
    kill(processes)
    server.wait()
