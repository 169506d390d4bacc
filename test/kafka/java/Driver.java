import java.io.*;
import java.lang.reflect.InvocationTargetException;
import java.nio.charset.StandardCharsets;
import java.util.*;
import org.apache.kafka.common.utils.internals.Exit;

/**
 * Runs one `main` after another in one JVM. A line in is the standard input, the class and its arguments; a line out
 * is the exit code and all that was printed. Fields are in base64, parted by spaces.
 */
public class Driver {
  static class Exited extends Error {}

  static volatile Integer exitCode;

  public static void main(String[] unused) throws IOException {
    var requests = new BufferedReader(new InputStreamReader(System.in));
    var replies = System.out;
    Exit.setExitProcedure((code, message) -> {
      if (exitCode == null) exitCode = code;
      // Some tools catch this, and print it.
      System.setOut(new PrintStream(OutputStream.nullOutputStream()));
      System.setErr(System.out);
      throw new Exited();
    });
    var hooks = new ArrayDeque<Runnable>();
    Exit.setShutdownHookAdder((name, hook) -> hooks.add(hook));
    for (String line; (line = requests.readLine()) != null; ) {
      var fields = Arrays.stream(line.split(" ", -1)).map(Base64.getDecoder()::decode).toList();
      var words = fields.stream().skip(1).map(bytes -> new String(bytes, StandardCharsets.UTF_8)).toArray(String[]::new);
      var printed = new ByteArrayOutputStream();
      System.setIn(new ByteArrayInputStream(fields.get(0)));
      System.setOut(new PrintStream(printed, true));
      System.setErr(System.out);
      exitCode = null;
      try {
        Class.forName(words[0]).getMethod("main", String[].class).invoke(null, (Object) Arrays.copyOfRange(words, 1, words.length));
      } catch (ReflectiveOperationException failure) {
        var cause = failure instanceof InvocationTargetException ? failure.getCause() : failure;
        if (!(cause instanceof Exited)) cause.printStackTrace();
        if (exitCode == null) exitCode = 1;
      }
      while (!hooks.isEmpty()) hooks.remove().run();
      replies.println((exitCode == null ? 0 : exitCode) + " " + Base64.getEncoder().encodeToString(printed.toByteArray()));
    }
    Runtime.getRuntime().halt(0);
  }
}
