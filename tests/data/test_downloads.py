import gzip
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from sdlbfgs.data import mnist, newswire
from sdlbfgs.errors import UserError


@pytest.fixture
def serve():
    servers = []

    def start(folder):
        servers.append(HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=folder)))
        threading.Thread(target=servers[-1].serve_forever, args=(0.01,), daemon=True).start()
        return f"http://127.0.0.1:{servers[-1].server_port}"

    yield start
    for server in servers:
        server.shutdown()
        server.server_close()


def test_rcv1_is_downloaded_once_and_labelled_by_its_class_sizes(serve, tmp_path):
    classes = np.repeat([1, 2, 3, 4], [2638, 2022, 2901, 2064])  # MCAT, C15, GCAT, ECAT
    counts = scipy.sparse.csc_matrix((np.ones(9625), (np.arange(9625), classes)), shape=(9625, 29992))
    scipy.io.savemat(tmp_path / "served.mat", {"fea": counts, "gnd": scipy.sparse.csc_matrix(classes[:, None])})
    url = f"{serve(tmp_path)}/served.mat"
    newswire.load_rcv1(tmp_path / "cache", url)
    (tmp_path / "served.mat").unlink()
    dataset = newswire.load_rcv1(tmp_path / "cache", url)
    assert dataset.size == 5776
    assert len(dataset.test.targets) == 3849
    assert np.array_equal(dataset.train.targets, np.isin(dataset.train.features.indices, [1, 4]))


@pytest.mark.parametrize(
    ("served", "cause"), [(None, "HTTP 404"), (gzip.compress(b"other", mtime=0), "not the expected file")]
)
def test_a_failed_download_says_which_file_to_put_where_and_keeps_nothing(serve, tmp_path, served, cause):
    if served:
        (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(served)
    with pytest.raises(UserError, match=rf"{cause}.*Put train-images-idx3-ubyte.gz into .*cache/mnist"):
        mnist.load(tmp_path / "cache", np.dtype("float32"), serve(tmp_path))
    assert not list((tmp_path / "cache" / "mnist").iterdir())


def test_a_damaged_cached_file_is_named_and_left_alone(tmp_path):
    (tmp_path / "Reuters21578.mat").write_bytes(b"MATLAB 5.0")
    with pytest.raises(UserError, match=r"Reuters21578.mat is damaged.*Delete it"):
        newswire.load_reuters(tmp_path, "http://127.0.0.1:1/unused")
    assert (tmp_path / "Reuters21578.mat").exists()


def test_reuters_with_one_altered_count_is_refused(serve, tmp_path, real_data):
    variables = scipy.io.loadmat(real_data("Reuters21578.mat") / "Reuters21578.mat")
    variables["fea"].data[0] += 1
    scipy.io.savemat(tmp_path / "served.mat", {name: value for name, value in variables.items() if name[0] != "_"})
    with pytest.raises(UserError, match="not the expected file") as refusal:
        newswire.load_reuters(tmp_path / "cache", f"{serve(tmp_path)}/served.mat")
    assert "560,941 words, and Reuters-21578 has 560,940" in str(refusal.value.__cause__)
    assert not list((tmp_path / "cache").iterdir())


def test_real_mnist_downloads_and_passes_its_checksums(serve, tmp_path, real_data):
    dataset = mnist.load(tmp_path, np.dtype("float32"), serve(real_data("mnist") / "mnist"))
    assert dataset.train.features.shape == (60_000, 784)
    assert dataset.test.features.max() == 1
    assert dataset.train.targets[:5].tolist() == [5, 0, 4, 1, 9]


def test_the_guard_against_downloads_reaches_subprocesses():
    """It only asks where a request would go, and sends none."""
    code = "import requests; print(requests.utils.get_environ_proxies('https://example.invalid')['https'])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "http://127.0.0.1:1"
