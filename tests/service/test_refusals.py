"""A worker refuses, and names the remedy, where going on would lose events or count them twice."""

import pytest
from kafka import TopicPartition

from tests.service.stack import Stack, keyed


def forecasts(count, start=0):
    """Untimed and without ids, so that one read twice would count twice."""
    return [keyed({"question_id": "q", "probability": i / 100}) for i in range(start, start + count)]


@pytest.fixture
def served(address, tmp_path):
    """One partition, whose five forecasts a worker has served before stopping."""
    with Stack(address, tmp_path, partitions=1) as stack:
        stack.send(forecasts(5))
        worker = stack.start()
        stack.catch_up()
        worker.stop()
        yield stack


@pytest.fixture
def refusal(kairosis):
    def run(stack, *flags):
        result = kairosis(*stack.arguments(*flags))
        assert result.exit_code == 2, result.stderr
        return result.stderr.splitlines()[-1]

    return run


def test_settings_that_differ_from_the_stored_states(served, refusal):
    assert "--p is 0.3 here but 0.1 there" in refusal(served, "--p", 0.3)
    assert "--method is 'median' here but 'kairosis' there" in refusal(served, "--method", "median")
    assert "--partitioner is 'crc32' here but 'murmur2' there" in refusal(served, "--partitioner", "crc32")
    assert "start a new --group" in refusal(served, "--retention-days", 1)
    assert "--group is 'other' here" in refusal(
        served, "--group", "other", "--changelog-topic", served.changelog
    )

    elsewhere = refusal(served, "--changelog-topic", f"{served.group}-elsewhere")
    assert "holds no state for it: give the --changelog-topic that it used" in elsewhere


def test_a_changed_partition_count(stack, refusal):
    worker = stack.start().wait_ready()
    stack.admin.create_partitions({stack.input: 5})
    assert worker.wait_exit() == 2
    assert "has 5 partitions, but the stored state has 3" in worker.log
    assert "copy the events, keyed by question, to a new topic" in refusal(stack)

    stack.admin.create_partitions({stack.changelog: 5})
    assert "has 5 partitions, but the stored state has 3" in refusal(stack)


def test_input_that_expired_unread(served, refusal):
    served.send(forecasts(5, start=5))
    served.admin.delete_records({TopicPartition(served.input, 0): 8})
    assert "offsets 5 to 7 of partition 0" in (message := refusal(served))
    assert "--recover-offsets" in message

    worker = served.start("--recover-offsets")
    served.catch_up()
    assert [message["n"] for message in served.messages()] == [1, 2, 3, 4, 5, 6, 7]
    assert "go on without those events" in worker.log


def test_group_offsets_that_were_moved_or_expired(served, refusal):
    served.commit_offset(1)
    assert "was moved to 1" in refusal(served)
    served.admin.delete_groups([served.group])
    assert "has expired or was deleted: run once with --recover-offsets" in refusal(served)

    served.send(forecasts(2, start=5))
    served.start("--recover-offsets")
    served.assert_equals_replay()


def test_a_new_group_starts_where_its_operator_put_it(address, tmp_path):
    with Stack(address, tmp_path, partitions=1) as stack:
        stack.send(forecasts(5))
        stack.commit_offset(4)
        stack.start()
        stack.catch_up()
        assert [(message["n"], message["estimate"]) for message in stack.messages()] == [(1, 0.04)]


@pytest.mark.parametrize(
    ("topic", "config", "remedy"),
    [
        ("changelog", {"cleanup.policy": "compact,delete"}, "set it to compact"),
        ("output", {"max.message.bytes": "1000"}, "raise it to at least"),
    ],
)
def test_a_topic_whose_settings_would_lose_records(stack, refusal, topic, config, remedy):
    stack.create(getattr(stack, topic), **config)
    assert remedy in refusal(stack)


def test_a_compacted_input(stack, refusal):
    stack.create(f"{stack.group}-compacted", **{"cleanup.policy": "compact"})
    assert "set its cleanup.policy to delete" in refusal(stack, "--input-topic", f"{stack.group}-compacted")


def test_another_programs_topic_as_the_changelog(stack, refusal):
    stack.create(stack.changelog, **{"cleanup.policy": "compact"})
    stack.send([(b"theirs", b"data", 0)], stack.changelog)
    assert "give an unused --changelog-topic" in refusal(stack)
    assert len(stack.read(stack.changelog)) == 1


def test_a_new_changelog_with_too_few_partitions(stack, refusal):
    stack.create(stack.changelog, 1, **{"cleanup.policy": "compact"})
    assert "has 1 partitions, and the input has 3" in refusal(stack)


def test_more_replicas_than_brokers(stack, refusal):
    assert "at most the number of brokers" in refusal(stack, "--replication-factor", 99)
