//! Builds the Python wheel, and tests it as a user would have it.

use std::path::{Path, PathBuf};

use crate::evidence::{AGED_FILES, make_aged_image};
use crate::shell::{Result, Shell};
use crate::support::{hostile, repository};
use crate::timing::{Job, compare};

const READ_ALL: &str = "python -c '
import qnx6
root = qnx6.open(\"aged.img\").volumes[0].root
print(len([len(path.read_bytes()) for path in root.rglob(\"*\") if path.is_file()]))' >result";
const PEER_READ_ALL: &str = "python -c '
from dissect.qnxfs import QNX6
def read(node):
    if not node.is_dir():
        return [len(node.open().read())]
    children = (child for name, child in node.listdir().items() if name not in (\".\", \"..\"))
    return [size for child in children for size in read(child)]
print(len(read(QNX6(open(\"aged.img\", \"rb\")).get(\"/\"))))' >result";
const READ_IN_THREADS: &str = "python -c '
import concurrent.futures, sys, qnx6
big = qnx6.open(\"q.img\").volumes[0].root / \"big\"
def read(_):
    with big.open(\"rb\") as file:
        while file.read(1 << 20): pass
list(concurrent.futures.ThreadPoolExecutor(int(sys.argv[1])).map(read, range(8)))'";

/// Makes an environment in `folder` with the wheel and the tools, and returns a shell that uses it.
fn install(folder: &Path) -> Result<Shell> {
    let shell = Shell::new(folder, &folder.join("venv/bin/python"))?;
    let top = repository().display().to_string();
    shell.run(&format!(
        "python3 -m venv venv; pip install -q -r '{top}/.ci/requirements.txt'
        rm -rf '{top}/target/wheels'
        (cd '{top}/qnx6-python'; maturin build --release --locked --out ../target/wheels >&2)
        pip install -q '{top}'/target/wheels/*.whl"
    ))?;
    Ok(shell)
}

pub fn test() -> Result {
    let scratch = tempfile::tempdir()?;
    let shell = install(scratch.path())?;
    let images: PathBuf = scratch.path().join("hostile");
    std::fs::create_dir(&images)?;
    for (name, _, image) in hostile::images() {
        std::fs::write(images.join(name.replace('/', " ")), image)?;
    }
    let package = repository().join("qnx6-python").display().to_string();
    shell.run(&format!(
        "exec >&2; export PYTHONDONTWRITEBYTECODE=1 QNX6_HOSTILE_IMAGES=$PWD/hostile
        pytest -q -p no:cacheprovider '{package}/tests'
        ruff format --check --no-cache '{package}'; ruff check --no-cache '{package}'
        mypy --config-file '{package}/pyproject.toml' '{package}/python/qnx6'
        python -m mypy.stubtest --mypy-config-file '{package}/pyproject.toml' qnx6._native"
    ))?;
    Ok(())
}

/// `workload` is the folder that has `q.img`.
pub fn bench(workload: &Shell) -> Result {
    make_aged_image(workload, "aged", AGED_FILES)?;
    let shell = install(&workload.dir)?;
    shell.run("pip install -q dissect.qnxfs")?;
    let check = format!("grep -qx {AGED_FILES} result");
    let [ours, peer] = [READ_ALL, PEER_READ_ALL].map(|script| Job::new(script).checked_by(&check));
    compare(&shell, "Python: read the aged volume, against dissect.qnxfs", ours, peer)?;
    let [two, one] = [2, 1].map(|threads| format!("{READ_IN_THREADS} {threads}"));
    compare(
        &shell,
        "Python: large files in two threads, against one",
        Job::new(&two),
        Job::new(&one),
    )?;
    shell.run("rm -r aged.img venv").map(drop)
}
