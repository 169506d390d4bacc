"""Usage: sdk.py URL... Sends one message by each connection string, then prints what each of them reads."""

import asyncio
import json
import os
import sys

import apache_iggy as iggy

CONSUMER = {"consumer": iggy.Consumer.Single(0)} if hasattr(iggy, "Consumer") else {}


async def read(client):
    first = iggy.PollingStrategy.First()
    messages = await client.poll_messages(
        "s", "t", partition_id=0, polling_strategy=first, count=100, auto_commit=False, **CONSUMER
    )
    return [message.payload().decode() for message in messages]


async def main(urls):
    clients = [iggy.IggyClient.from_connection_string(url) for url in urls]
    for index, client in enumerate(clients):
        await client.connect()
        await client.login_user("iggy", "iggy")
        await client.create_stream(f"stream-{index}")
        await client.send_messages("s", "t", 0, [iggy.SendMessage(str(index) * 100_000)])
    print(json.dumps([await read(client) for client in clients]), flush=True)
    # The SDK's threads sometimes abort an interpreter that is shutting down.
    os._exit(0)


asyncio.run(main(sys.argv[1:]))
