//! The full-screen browser, in a real terminal of 80x24 that tmux provides.

use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::*;

/// A tmux server of its own, in which a shell has started `seqbak browse`.
struct Screen<'a> {
    world: &'a World,
}

impl<'a> Screen<'a> {
    fn open(world: &'a World, arguments: &str) -> Option<Self> {
        Self::open_after("true", world, arguments)
    }

    fn open_after(prelude: &str, world: &'a World, arguments: &str) -> Option<Self> {
        if !requires_program("tmux") {
            return None;
        }
        let script = format!(
            "{prelude}; trap : INT; stty -g > before\n\
             sh -c 'echo $$ > pid; exec \"$0\" browse {arguments}' '{BINARY}'\n\
             code=$?; stty -g > after; echo \"ended with $code\"; read line"
        );
        world.write("script", script);
        let screen = Self { world };
        screen.tmux("-f /dev/null new-session -d -x 80 -y 24 sh script");
        Some(screen)
    }

    fn tmux(&self, arguments: &str) -> String {
        self.world.sh(&format!("tmux -u -S socket {arguments}")).out()
    }

    fn press(&self, keys: &str) -> &Self {
        self.tmux(&format!("send-keys {keys}"));
        self
    }

    /// Waits until the screen has these words, and returns all its text.
    #[track_caller]
    fn shows(&self, words: &str) -> String {
        let start = Instant::now();
        loop {
            let text = self.tmux("capture-pane -p -J");
            if text.contains(words) {
                return text;
            }
            assert!(start.elapsed() < Duration::from_secs(60), "no {words:?} in:\n{text}");
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    fn pid(&self) -> Pid {
        let text = String::from_utf8(self.world.read("pid")).unwrap();
        Pid::from_raw(text.trim().parse().unwrap()).unwrap()
    }

    /// Sees that the run has ended, and has given the terminal back as it was.
    #[track_caller]
    fn ends_with(&self, code: i32) -> String {
        let text = self.shows("ended with");
        assert!(text.contains(&format!("ended with {code}")), "{text}");
        assert_eq!(self.world.read("before"), self.world.read("after"));
        assert_eq!(self.tmux("display -p '#{alternate_on} #{cursor_flag}'"), "0 1\n");
        text
    }
}

impl Drop for Screen<'_> {
    fn drop(&mut self) {
        self.world.shell("tmux -S socket kill-server; rm -f socket");
    }
}

fn chosen_row(text: &str) -> &str {
    text.lines().find(|line| line.starts_with('>')).unwrap().trim_end()
}

fn with_two_nights() -> (World, [String; 2]) {
    let world = World::new();
    world.write("src/log", prose(1, 3 * MIB));
    world.write("src/photos/beach", noise(2, 2 * MIB));
    world.write("src/notes", "first draft");
    let first = world.backup("src");
    world.write("src/notes", "the second draft");
    world.write("src/download", noise(3, MIB));
    let second = world.backup("src");
    (world, [first, second])
}

#[test]
fn folders_are_walked_and_sorted_by_each_figure() {
    let (world, ids) = with_two_nights();
    let Some(screen) = Screen::open(&world, "") else { return };
    assert!(chosen_row(&screen.shows("2 snapshots")).contains(&ids[1][..8]));
    assert!(chosen_row(&screen.press("Enter").shows("[Size]")).ends_with("log"));
    assert!(chosen_row(&screen.press("a").shows("[Added]")).ends_with("download"));
    assert!(chosen_row(&screen.press("t").shows("[Stored]")).ends_with("photos/"));
    // 39 and 49 are the terminal's own colours.
    let styled = screen.tmux("capture-pane -p -e").replace("[39m", "").replace("[49m", "");
    assert!(!styled.contains("[3") && !styled.contains("[4"), "{styled:?}");
    screen.press("Enter").shows("beach");
    screen.press("n").shows("[Name]");
    assert!(chosen_row(&screen.press("Left").shows("4 of 4")).ends_with("photos/"));
    screen.press("?").shows("one folder for each snapshot");
    screen.press("x h h").shows("2 snapshots");

    screen.tmux("resize-window -x 9 -y 3");
    screen.press("j Enter");
    screen.tmux("resize-window -x 80 -y 24");
    screen.shows("1 of 3");
    screen.press("q").ends_with(0);
}

#[test]
fn versions_of_a_file_are_restored_side_by_side() {
    let (world, ids) = with_two_nights();
    let unchanged = world.backup("src");
    let Some(screen) = Screen::open(&world, "latest:src/notes") else { return };
    assert!(chosen_row(&screen.shows("[Size]")).ends_with("notes"));
    screen.press("Enter").shows("2 versions");
    screen.press("Space Space r").shows("Restore 2 paths into the folder: restored");
    screen.press("C-u '~/outt' BSpace Enter").shows("restored 2 files");
    assert_eq!(world.read(format!("home/out/{}/src/notes", &ids[0][..8])), b"first draft");
    assert_eq!(world.read(format!("home/out/{}/src/notes", &unchanged[..8])), b"the second draft");
    assert_eq!(world.files("home/out").len(), 2);
    assert!(screen.press("q").ends_with(0).contains("restored 2 files"));
}

#[test]
fn odd_names_are_shown_harmlessly_and_restored_exactly() {
    let world = World::new();
    world.sh(r#"mkdir src; cd src; for name in '!a' '*' 'b [1] ' 'c\033[2J\nd' 'e\377' '漢字' z
        do printf "$name" > "$(printf "$name")"; done"#);
    world.ok("backup src");
    let Some(screen) = Screen::open(&world, "latest") else { return };
    screen.shows("[Size]");
    let text = screen.press("n").shows("[Name]");
    for name in [r"c\u{1b}[2J\nd", r"e\xff", "漢字"] {
        assert!(text.contains(name), "{text}");
    }
    screen.press("Space Space Space Space Space j Space").shows("(6 marked)");
    screen.press("r Enter").shows("restored 6 files");
    let mut expected = world.manifest("src");
    expected.remove(std::path::Path::new("z")).unwrap();
    assert_same(&world.manifest("restored/src"), &expected);

    world.write("restored/src/!a", "edited since");
    screen.press("g r Enter").shows("did not replace 1 existing file");
    assert_eq!(world.read("restored/src/!a"), b"edited since");
}

#[test]
fn a_failed_restore_is_told_on_the_screen_and_after_it() {
    let (world, _) = with_two_nights();
    flip(&world.packs()[0], 1000);
    let Some(screen) = Screen::open(&world, "") else { return };
    screen.shows("2 snapshots");
    screen.press("r Enter").shows("could not be restored");
    assert!(screen.press("q").ends_with(1).contains("/src/log"));
}

#[test]
fn the_terminal_is_given_back_however_the_run_ends() {
    let (world, _) = with_two_nights();
    for signal in [Signal::TERM, Signal::INT, Signal::QUIT] {
        let Some(screen) = Screen::open(&world, "") else { return };
        screen.shows("2 snapshots");
        kill_process(screen.pid(), signal).unwrap();
        screen.ends_with(130);
    }
    let Some(screen) = Screen::open(&world, "--limit-download 20K") else { return };
    screen.shows("2 snapshots");
    screen.press("r Enter").shows("restoring, ");
    assert!(screen.press("C-c").ends_with(130).contains("interrupted"));
}

#[test]
fn it_ends_when_the_terminal_hangs_up() {
    let (world, _) = with_two_nights();
    for prelude in ["true", "trap '' HUP"] {
        let Some(screen) = Screen::open_after(prelude, &world, "") else { return };
        screen.shows("2 snapshots");
        let status = format!("/proc/{}/status", screen.pid().as_raw_nonzero());
        drop(screen);
        wait_until("the browser to end", || {
            std::fs::read_to_string(&status).map_or(true, |status| status.contains("zombie"))
        });
    }
}

#[test]
fn it_takes_the_terminal_again_after_it_was_stopped() {
    let (world, _) = with_two_nights();
    let Some(screen) = Screen::open(&world, "") else { return };
    screen.shows("2 snapshots");
    let terminal = screen.tmux("display -p '#{pane_tty}'");
    let settings = || world.sh(&format!("stty -g -F {terminal}")).stdout;
    let raw = settings();
    kill_process(screen.pid(), Signal::STOP).unwrap();
    world.sh(&format!("stty $(cat before) -F {terminal}"));
    kill_process(screen.pid(), Signal::CONT).unwrap();
    wait_until("raw mode", || settings() == raw);
    screen.press("q").ends_with(0);
}

#[test]
fn without_a_terminal_it_points_to_du() {
    let (world, _) = with_two_nights();
    world.run("browse").exits(2).says("needs a terminal");
    world.run("browse --json").exits(2).says("du --json");
}
