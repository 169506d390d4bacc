"""Sends and reads on stream "s" with whichever apache_iggy is installed, before and after its node is killed.

Usage: failover.py CONNECTION_STRING TOPIC. It prints a JSON line for each half, and waits for a line between them.
"""

import asyncio
import json
import os
import sys

import apache_iggy as iggy

CONSUMER = {"consumer": iggy.Consumer.Single(0)} if hasattr(iggy, "Consumer") else {}


async def insist(call, errors):
    while True:
        try:
            return await call()
        except RuntimeError as error:
            errors.append(str(error))
            await asyncio.sleep(0.2)


async def half(client, topic, text):
    """Sends to each partition, and reads all that is new there with auto-commit."""
    errors, texts = [], []
    for partition in range(3):
        await insist(lambda: client.send_messages("s", topic, partition, [iggy.SendMessage(text)]), errors)
        strategy = iggy.PollingStrategy.Next()
        options = dict(partition_id=partition, polling_strategy=strategy, count=10, auto_commit=True)
        messages = await insist(lambda: client.poll_messages("s", topic, **options, **CONSUMER), errors)
        texts.append([message.payload().decode() for message in messages])
    print(json.dumps({"texts": texts, "errors": errors}), flush=True)


async def main(url, topic):
    client = iggy.IggyClient.from_connection_string(url)
    await client.connect()
    await half(client, topic, "before")
    await asyncio.to_thread(sys.stdin.readline)
    await half(client, topic, "after")
    # The SDK's threads sometimes abort an interpreter that is shutting down.
    os._exit(0)


asyncio.run(main(*sys.argv[1:]))
