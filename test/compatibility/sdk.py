"""Runs a JSON list of steps on stream "s", topic "t" with whichever apache_iggy is installed.

Usage: sdk.py PORT|CONNECTION_STRING STEPS. Prints a JSON list with the result of each step.
"""

import asyncio
import json
import os
import sys
from datetime import timedelta

import apache_iggy as iggy

HAS_0_9_API = hasattr(iggy, "Consumer")


def described(message):
    return {
        "offset": message.offset(),
        "text": message.payload().decode(),
        "id": str(message.id()),
        "timestamp": message.timestamp(),
    }


async def create(client, partition_count):
    await client.create_stream("s")
    await client.create_topic("s", "t", partition_count)
    return (await client.get_topic("s", "t")).partitions_count


async def send(client, partition, texts):
    await client.send_messages("s", "t", partition, [iggy.SendMessage(text) for text in texts])


async def send_by_key(client, key, headers):
    message = iggy.SendMessage(key, user_headers=headers)
    reply = await client.send_messages("s", "t", iggy.Partitioning.messages_key(key), [message])
    return reply.confirmations[0].partition_id


async def poll(client, partition, start, count, auto_commit=False):
    name, *value = start
    consumer = {"consumer": iggy.Consumer.Single(0)} if HAS_0_9_API else {}
    messages = await client.poll_messages(
        "s",
        "t",
        partition_id=partition,
        polling_strategy=getattr(iggy.PollingStrategy, name)(*value),
        count=count,
        auto_commit=auto_commit,
        **consumer,
    )
    return [described(message) for message in messages]


async def headers_from(client, offset):
    """Decodes the headers of partition 0's messages, which the SDK does only when asked. It needs 0.9."""
    consumer = {"consumer": iggy.Consumer.Single(0)} if HAS_0_9_API else {}
    start = iggy.PollingStrategy.Offset(offset)
    messages = await client.poll_messages(
        "s", "t", partition_id=0, polling_strategy=start, count=100, auto_commit=False, **consumer
    )
    return [message.user_headers().to_scalar_dict() for message in messages]


async def consume(client, group, count):
    """Reads `count` messages of partition 0 as a group member, and commits the last by hand."""
    consumer = client.consumer_group(
        group,
        "s",
        "t",
        batch_length=count,
        auto_commit=iggy.AutoCommit.Disabled(),
        # A second poll, left half done by the shutdown, would keep the commit off the connection.
        poll_interval=timedelta(seconds=10),
    )
    if not isinstance(consumer, iggy.IggyConsumer):
        consumer = await consumer
    messages = []
    done = asyncio.Event()

    async def take(message):
        messages.append(described(message))
        if len(messages) == count:
            done.set()

    await consumer.consume_messages(take, done)
    await consumer.store_offset(messages[count - 1]["offset"], 0)
    return messages[:count]


async def survey(client):
    """Reads each kind of record that the broker describes."""
    await client.create_user("ann", "secret")
    await client.create_consumer_group("s", "t", "g")
    return [
        (await client.get_stats()).streams_count,
        [user.username for user in await client.get_users()],
        [stream.name for stream in await client.get_streams()],
        [topic.name for topic in await client.get_topics("s")],
        [group.name for group in await client.get_consumer_groups("s", "t")],
        (await client.describe_options("topic"))[0].key,
    ]


async def main(port, steps):
    if port.isdigit():
        client = iggy.IggyClient(f"127.0.0.1:{port}")
    else:
        client = iggy.IggyClient.from_connection_string(port)
    await client.connect()
    await client.login_user("iggy", "iggy")
    print(json.dumps([await globals()[name](client, *arguments) for name, *arguments in steps]), flush=True)
    # The SDK's threads sometimes abort an interpreter that is shutting down.
    os._exit(0)


asyncio.run(main(sys.argv[1], json.loads(sys.argv[2])))
