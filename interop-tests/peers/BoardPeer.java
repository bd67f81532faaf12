import Bulletin.Board;
import Bulletin.BoardHelper;
import Bulletin.Posting;
import Orbgate.ActiveObject;
import Orbgate.CachingService;
import Orbgate.CachingServiceHelper;
import Orbgate.Ordering;
import Orbgate.Policies;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.Arrays;
import java.util.stream.Collectors;
import orbgate.Session;
import org.omg.CORBA.ORB;

/** Registers the board of examples/bulletin-board, and moves between its root and a far node. */
public class BoardPeer {
    public static void main(String[] words) throws Exception {
        ORB orb = ORB.init(new String[0], null);
        CachingService root = CachingServiceHelper.narrow(orb.string_to_object(words[2]));
        CachingService other = CachingServiceHelper.narrow(orb.string_to_object(words[3]));
        byte[] code = Files.readAllBytes(Path.of(words[0]));
        String[] queries = {"postings"}, nobody = {};
        ActiveObject what = new ActiveObject(code, new byte[0], Files.readString(Path.of(words[1])), "Bulletin::Board", queries);
        Board here = BoardHelper.narrow(root.register_object(what, new Policies(Ordering.LOCAL_FIRST, 0, "", nobody, nobody)));
        Board there = BoardHelper.narrow(other.copy_object(here));

        here.post(new Posting(1, 0, "Gr\u00fc\u00dfe"));
        there.post(new Posting(2, 1, "a reply"));
        show("with a session", here.postings());
        Session.of(orb).ask(0);
        there.post(new Posting(3, 0, "later"));
        show("with none", here.postings());
        Session.of(orb).ask(Session.READ_YOUR_WRITES);
        show("in the end", here.postings());
        System.exit(0);
    }

    private static void show(String what, Posting[] postings) throws Exception {
        String texts = Arrays.stream(postings).map(posting -> posting.text).collect(Collectors.joining(", "));
        System.out.write((what + ": " + texts + "\n").getBytes("UTF-8"));
        System.out.flush();
    }
}
