# packages: default-jdk-headless
cat > Soak.java <<'END'
import java.util.*;
import java.util.stream.*;

public class Soak {
    public static void main(String[] arguments) throws Exception {
        Map<String, Long> counts = IntStream.range(0, 2_000_000).parallel().mapToObj(i -> "key" + i % 997)
            .collect(Collectors.groupingBy(key -> key, TreeMap::new, Collectors.counting()));
        int caught = 0;
        for (int i = 0; i < 200_000; i++) {
            try { caught -= (i % 1000 == 0 ? null : "").length(); } catch (NullPointerException e) { caught++; }
        }
        System.gc();
        System.out.println(counts.hashCode() + " " + caught + " " + new ProcessBuilder("true").start().waitFor());
    }
}
END
javac Soak.java
java Soak
