import os
import shutil

import pytest

from tests.needs import need
from tests.service.broker import Broker
from tests.service.stack import Stack

collect_ignore = ["preload.py"]


@pytest.fixture(scope="package")
def own_broker(tmp_path_factory):
    """A broker that the tests may stop and freeze, with a listener for SASL over TLS."""
    need(all(map(shutil.which, ("java", "keytool", "mvn"))), "Java 17 or later, and Maven, for the broker")
    with Broker(tmp_path_factory.mktemp("broker"), secure=True) as broker:
        yield broker


@pytest.fixture
def address(request):
    return os.environ.get("KAIROSIS_TEST_BROKER") or request.getfixturevalue("own_broker").address


@pytest.fixture
def stack(address, tmp_path):
    with Stack(address, tmp_path) as stack:
        yield stack


@pytest.fixture
def own_stack(own_broker, tmp_path):
    with Stack(own_broker.address, tmp_path) as stack:
        yield stack
