"""Running an experiment as a Ray job."""

import asyncio
import os
import shlex
import shutil
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path

import yaml

import pvray
from pvray.data.files.locating import find_files
from pvray.errors import UserError
from pvray.experiment import Experiment
from pvray.storage import Location

_UPLOAD_LIMIT = 100 * 2**20  # of a request to Ray's dashboard, which gets the folder as an uncompressed zip
_ZIP_ENTRY_BYTES = 128


def submit(experiment: Experiment, address: str, out: str, flags: list[str], write: Callable[[str], object]) -> int:
    """Send pvray, the experiment and its local data, pass the job's log to `write`, and return its exit status."""
    from ray.exceptions import AuthenticationError
    from ray.job_submission import JobStatus, JobSubmissionClient

    if not address.startswith(("http://", "https://")):
        raise UserError(f"--address {address}: give the dashboard's URL, like http://127.0.0.1:8265.")
    with tempfile.TemporaryDirectory() as folder:
        pack_job(experiment, Path(folder))
        try:
            client = JobSubmissionClient(address)
            job = client.submit_job(
                entrypoint=shlex.join(["python", "-m", "pvray", "run", "experiment.yaml", "--out", out, *flags]),
                runtime_env={"working_dir": folder},
                metadata={"experiment": experiment.name, "out": out},
            )
        except (OSError, RuntimeError, AuthenticationError) as error:
            raise UserError(
                f"Cannot submit to {address}: {str(error).strip().splitlines()[0]} Check the address, and for a "
                "cluster with token authentication set RAY_AUTH_MODE=token and RAY_AUTH_TOKEN."
            ) from None
    write(f"Submitted job {job}. Ctrl-C leaves it running; `ray job stop {job} --address {address}` stops it.\n")

    async def follow() -> None:
        async for text in client.tail_job_logs(job):
            write(text)
        while not client.get_job_status(job).is_terminal():
            await asyncio.sleep(1)

    asyncio.run(follow())
    info = client.get_job_info(job)
    if info.status == JobStatus.SUCCEEDED:
        write(f"The result is in {out}{'' if '://' in out else ' on the cluster'}.\n")
        return 0
    write(f"The job ended as {info.status.value.lower()}. The same command resumes it.\n")
    return info.driver_exit_code if info.driver_exit_code == 2 else 1


def pack_job(experiment: Experiment, folder: Path) -> None:
    """Fill a job's working directory. Data that is not on this machine stays where it is."""
    paths = dict.fromkeys(path for plant in experiment.plants for path in plant.files() if Location.of(path).is_local)
    shutil.copytree(Path(pvray.__file__).parent, folder / "pvray", ignore=shutil.ignore_patterns("__pycache__"))
    moved, size = {}, _zipped_size(folder.rglob("*"))
    for number, path in enumerate(paths):
        files = [Path(file.location.address) for file in find_files(path)]
        _check_size(size := size + _zipped_size(files))
        target = folder / "data" / str(number)
        target.mkdir(parents=True)
        names = [file.name for file in files]
        for order, file in enumerate(files):
            shutil.copyfile(file, target / (file.name if len(set(names)) == len(names) else f"{order:06}-{file.name}"))
        moved[path] = f"data/{number}" + (f"/{names[0]}" if Path(path).is_file() else "")
    plants = tuple(plant.relocated(lambda path: moved.get(path, path)) for plant in experiment.plants)
    changes = {"plants": plants, "originals": {copy: path for path, copy in moved.items()}}
    content = experiment.model_copy(update=changes).model_dump(mode="json", exclude={"source"})
    (folder / "experiment.yaml").write_text(yaml.safe_dump(content, allow_unicode=True), encoding="utf-8")
    _check_size(size + _zipped_size([folder / "experiment.yaml"]))


def _zipped_size(files: Iterable[Path]) -> int:
    return sum(file.stat().st_size + 2 * len(os.fsencode(file)) + _ZIP_ENTRY_BYTES for file in files)


def _check_size(size: int) -> None:
    if size > _UPLOAD_LIMIT:
        raise UserError(
            f"With its local data the job is over {_UPLOAD_LIMIT >> 20} MiB, which is the most that Ray takes. "
            "Compress the files with gzip, or put them on shared storage such as S3."
        )
