"""Programs as users of Kafka's Python clients write them: clients.py SCENARIO ADDRESS. Each prints JSON."""
import json
import sys

import confluent_kafka as confluent
import kafka

scenario, address = sys.argv[1:]
KEYS = ['a', 'user-1', 'order-42', 'hello', 'galgo']
BROKERS = {'bootstrap.servers': address}
MEMBER = {
    **BROKERS,
    'group.id': 'g',
    'auto.offset.reset': 'earliest',
    'enable.auto.commit': False,
    'heartbeat.interval.ms': 100,
    'fetch.wait.max.ms': 100,
}


def confluent_round(value):
    login = {'security.protocol': 'SASL_PLAINTEXT', 'sasl.mechanism': 'SCRAM-SHA-256', 'sasl.username': 'iggy', 'sasl.password': 'iggy'}
    producer = confluent.Producer({**BROKERS, **login, 'enable.idempotence': True, 'partitioner': 'murmur2_random', 'compression.type': 'zstd'})
    producer.list_topics('t')
    for key in KEYS:
        producer.produce('t', value, key)
    producer.flush()
    consumer = confluent.Consumer({**MEMBER, **login})
    consumer.subscribe(['t'])
    read = consumer.consume(len(KEYS))
    consumer.commit(asynchronous=False)
    consumer.close()
    return [[m.key().decode(), m.partition(), m.value().decode()] for m in read]


def kafka_python_round(value):
    login = dict(bootstrap_servers=address, security_protocol='SASL_PLAINTEXT', sasl_mechanism='SCRAM-SHA-512', sasl_plain_username='iggy', sasl_plain_password='iggy')
    producer = kafka.KafkaProducer(compression_type='gzip', **login)
    for key in KEYS:
        producer.send('t', value.encode(), key.encode())
    producer.close()
    consumer = kafka.KafkaConsumer('t', group_id='g', auto_offset_reset='earliest', enable_auto_commit=False, fetch_max_wait_ms=100, **login)
    read = [next(consumer) for _ in KEYS]
    consumer.commit()
    consumer.close()
    return [[m.key.decode(), m.partition, m.value.decode()] for m in read]


def cooperative():
    """What the first member is given and gives up as a second comes and goes."""
    events = []
    config = {**MEMBER, 'partition.assignment.strategy': 'cooperative-sticky'}
    confluent.Producer(BROKERS).list_topics('t')
    first, second = confluent.Consumer(config), confluent.Consumer(config)
    note = lambda sign: lambda _, partitions: partitions and events.append(sign * len(partitions))

    def until(shares):
        while any(len(member.assignment()) != count for member, count in shares):
            for member, _ in shares:
                member.poll(0.02)

    first.subscribe(['t'], on_assign=note(1), on_revoke=note(-1))
    until([(first, 12)])
    second.subscribe(['t'])
    until([(first, 6), (second, 6)])
    second.close()
    until([(first, 12)])
    return events


def transaction():
    try:
        confluent.Producer({**BROKERS, 'transactional.id': 't', 'log_level': 0}).init_transactions(50)
    except confluent.KafkaException as error:
        return error.args[0].str()


def failover():
    """Sends numbers and reads them in a group. It prints a line a third of the way in."""
    patient = {'reconnect.backoff.max.ms': 200, 'retry.backoff.max.ms': 200, 'log_level': 0}
    producer = confluent.Producer({**BROKERS, **patient, 'enable.idempotence': True})
    consumer = confluent.Consumer({**MEMBER, **patient, 'enable.auto.commit': True, 'auto.commit.interval.ms': 200})
    assignments, failures, read = [], [], []
    consumer.subscribe(['t'], on_assign=lambda _, partitions: assignments.append(len(partitions)))
    count = 600

    def take(wait):
        read.extend(int(m.value()) for m in consumer.consume(count, wait) if not m.error())

    while not assignments:
        take(0.05)
    for number in range(count):
        producer.produce('t', str(number), partition=number % 6, on_delivery=lambda error, _: error and failures.append(error.str()))
        producer.poll(0)
        take(0.004)
        if number == count // 3:
            print('under way')
    producer.flush()
    while len(set(read)) < count - len(failures):
        take(0.05)
    while True:
        try:
            committed = consumer.committed(consumer.assignment())
            if sum(max(0, p.offset) for p in committed) >= count:
                break
        except confluent.KafkaException:
            pass
        take(0.1)
    return {'read': sorted(read), 'failures': failures, 'assignments': assignments, 'committed': [p.offset for p in committed]}


twice = lambda one_round: lambda: [sorted(one_round(value)) for value in ['first', 'second']]
SCENARIOS = {
    'confluent-kafka': twice(confluent_round),
    'kafka-python': twice(kafka_python_round),
    'cooperative': cooperative,
    'transaction': transaction,
    'failover': failover,
}
print(json.dumps(SCENARIOS[scenario]()))
