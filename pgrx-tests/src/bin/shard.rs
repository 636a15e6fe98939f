//! Runs one shard until standard input closes, and prints its port and its directory. A process has only one
//! installation of PostgreSQL, so this is how a test gets a shard of another major version.

fn main() {
    let shard = livesample_tests::Shard::start();
    println!("{} {}", shard.port, shard.cluster.directory().display());
    std::io::stdin().lines().count();
}
