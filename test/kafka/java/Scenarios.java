import java.time.Duration;
import java.util.*;
import org.apache.kafka.clients.consumer.*;
import org.apache.kafka.clients.producer.*;
import org.apache.kafka.common.serialization.*;
import org.apache.kafka.streams.*;
import org.apache.kafka.streams.kstream.*;

/** Programs as users of Kafka's Java libraries write them. The arguments are a scenario and `key=value` configs. */
public class Scenarios {
  static final Duration POLL = Duration.ofMillis(100);
  static Properties given;

  public static void main(String[] args) throws Exception {
    given = new Properties();
    for (var pair : Arrays.copyOfRange(args, 1, args.length)) given.put(pair.split("=", 2)[0], pair.split("=", 2)[1]);
    switch (args[0]) {
      case "roundTrip" -> roundTrip();
      case "wordCount" -> wordCount();
      case "transaction" -> {
        try (var producer = producer()) {
          producer.initTransactions();
        }
      }
      case "poll" -> {
        try (var consumer = consumer("g")) {
          consumer.subscribe(List.of("t"));
          consumer.poll(Duration.ofSeconds(50));
        }
      }
      default -> throw new IllegalArgumentException(args[0]);
    }
  }

  static KafkaProducer<String, String> producer() {
    return new KafkaProducer<>(given, new StringSerializer(), new StringSerializer());
  }

  static KafkaConsumer<String, String> consumer(String group) {
    var configs = new Properties();
    configs.putAll(Map.of("group.id", group, "auto.offset.reset", "earliest", "enable.auto.commit", "false", "fetch.max.wait.ms", "100"));
    configs.putAll(given);
    return new KafkaConsumer<>(configs, new StringDeserializer(), new StringDeserializer());
  }

  /** Twice: sends, and lets a new member of one group print what it gets. */
  static void roundTrip() throws Exception {
    for (var round : List.of("first", "second")) {
      try (var producer = producer()) {
        for (var key : List.of("a", "user-1", "order-42", "hello", "galgo")) producer.send(new ProducerRecord<>("t", key, round)).get();
      }
      try (var consumer = consumer("g")) {
        consumer.subscribe(List.of("t"));
        var lines = new TreeSet<String>();
        while (lines.size() < 5)
          for (var record : consumer.poll(POLL)) lines.add(record.key() + " " + record.partition() + " " + record.value());
        consumer.commitSync();
        lines.forEach(System.out::println);
      }
    }
  }

  /** Counts the words of `lines` until the count of "end" changes, and prints the counts that changed. */
  static void wordCount() throws Exception {
    var builder = new StreamsBuilder();
    var counts = Collections.synchronizedMap(new TreeMap<String, Long>());
    builder.stream("lines", Consumed.with(Serdes.String(), Serdes.String()))
        .flatMapValues(line -> List.of(line.split(" ")))
        .groupBy((key, word) -> word, Grouped.with("words", Serdes.String(), Serdes.String()))
        .count(Materialized.as("counts"))
        .toStream()
        .peek(counts::put)
        .to("counted", Produced.with(Serdes.String(), Serdes.Long()));
    given.putAll(Map.of("application.id", "wordcount", "commit.interval.ms", "100", "statestore.cache.max.bytes", "0", "session.timeout.ms", "3000", "heartbeat.interval.ms", "200"));
    try (var streams = new KafkaStreams(builder.build(), given)) {
      streams.start();
      while (!counts.containsKey("end") && streams.state().isRunningOrRebalancing()) Thread.sleep(20);
    }
    System.out.println(counts);
  }
}
