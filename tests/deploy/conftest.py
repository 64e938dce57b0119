import shutil
import subprocess

import pytest

from tests.helpers import ROOT


@pytest.fixture(scope="session")
def make_certs(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("needs openssl")

    def make():
        folder = tmp_path_factory.mktemp("tls") / "certs"
        subprocess.run([ROOT / "deploy/make-certs.sh", folder], check=True, capture_output=True)
        return folder

    return make
