import java.math.BigDecimal;
import java.sql.*;
import java.time.*;

public class Jdbc {
    static final String SELECT = "SELECT * FROM things WHERE ";

    static void report(String measure, ResultSet rows, int most, String condition) throws SQLException {
        int seen = 0;
        while (seen < most && rows.next()) seen++;
        rows.close();
        System.out.println(measure + " " + seen + " " + condition);
    }

    // From its fifth run a statement is prepared on the server, and results come in binary.
    static void count(Connection conn, String condition, Object value, String sql) throws SQLException {
        try (PreparedStatement s = conn.prepareStatement("SELECT count(*) FROM things WHERE " + condition)) {
            for (int run = 0; run < 7; run++) {
                s.setObject(1, value);
                ResultSet rows = s.executeQuery();
                rows.next();
                System.out.println("exact " + rows.getLong(1) + " " + condition.replace("?", sql));
            }
        }
    }

    public static void main(String[] args) throws SQLException {
        try (Connection conn = DriverManager.getConnection(args[0], args[1], args[2])) {
            count(conn, "id < ?", 700L, "700");
            count(conn, "price < ?", new BigDecimal("33.75"), "33.75");
            count(conn, "day < ?", LocalDate.of(2024, 3, 1), "'2024-03-01'");
            count(conn, "at < ?", Timestamp.from(Instant.parse("2024-01-05T00:00:00Z")), "'2024-01-05Z'");
            count(conn, "word = ?", "plain", "'plain'");
            count(conn, "kind = ANY(?)", new int[] {1, 2}, "'{1,2}'");

            conn.setAutoCommit(false);
            PreparedStatement below = conn.prepareStatement(SELECT + "id <= ?");
            below.setFetchSize(50);
            for (int n = 25; n <= 300; n += 25) {
                below.setInt(1, n);
                report("exact", below.executeQuery(), Integer.MAX_VALUE, "id <= " + n);
            }
            report("at_least", below.executeQuery(), 100, "id <= 300");
            conn.commit();
            below.setMaxRows(30);
            report("at_least", below.executeQuery(), Integer.MAX_VALUE, "id <= 300");

            PreparedStatement update = conn.prepareStatement("UPDATE things SET kind = kind WHERE id < ?");
            for (int n = 0; n < 8; n++) {
                update.setInt(1, n);
                update.addBatch();
            }
            int[] changed = update.executeBatch();
            for (int n = 0; n < 8; n++) System.out.println("exact " + changed[n] + " id < " + n);
            conn.commit();
        }
    }
}
