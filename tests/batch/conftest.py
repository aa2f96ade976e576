import pytest

from batch.jobs import Job


@pytest.fixture
def job(tmp_path):
    return Job(tmp_path)
