//! A coordinator and its shards, which reach each other over loopback with a password.

use std::net::{Ipv4Addr, TcpListener};
use std::os::unix::fs::symlink;

use crate::{Cluster, Meter, Session};

/// The same for the table on each shard and for the partitioned one.
const COLUMNS: &str = "(shard int, id int, city int, country int, total float8, note text)";

/// A server with the role `app`, which owns an empty table `orders` that is not sampled yet.
pub struct Shard {
    pub cluster: Cluster,
    pub port: u16,
}

impl Shard {
    pub fn start() -> Shard {
        let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
        let port = free.expect("a free port").port();
        let mut cluster = Cluster::stopped(&["listen_addresses = '127.0.0.1'", &format!("port = {port}")]);
        let rules = cluster.write_file("hba.conf", "local all all trust\nhost all all 127.0.0.1/32 scram-sha-256\n");
        cluster.configure(&[&format!("hba_file = '{}'", rules.display())]);
        // The port is in the socket's name, and sessions look for the default one.
        symlink(format!(".s.PGSQL.{port}"), cluster.directory().join(".s.PGSQL.5432")).expect("a writable directory");
        cluster.resume();
        cluster.connect().run(&format!(
            "CREATE EXTENSION pg_livesample; CREATE ROLE app LOGIN PASSWORD 'secret';
             CREATE TABLE orders {COLUMNS}; ALTER TABLE orders OWNER TO app"
        ));
        Shard { cluster, port }
    }

    #[track_caller]
    pub fn run(&self, sql: &str) {
        self.cluster.connect().run(sql);
    }
}

/// The statement that adds rows to `orders`. A city is in one country, which the planner does not know.
pub fn add_orders(shard: usize, first: u32, last: u32) -> String {
    format!(
        "INSERT INTO orders SELECT {shard}, g, g % 20, g % 20 / 2, g % 97, 'order ' || g
         FROM generate_series({first}, {last}) g"
    )
}

/// On the coordinator `app`, who is no superuser, owns `orders`. Its partition `orders_N` is the table of server `shardN`.
pub struct Fleet {
    pub coordinator: Cluster,
    pub shards: Vec<Shard>,
}

impl Fleet {
    /// Each shard samples so many rows, numbered from 1 through all shards. The coordinator samples nothing yet.
    pub fn start(rows: &[u32], settings: &[&str]) -> Fleet {
        let mut fleet = Fleet { coordinator: Cluster::start_with(settings), shards: Vec::new() };
        fleet.coordinator.connect().run(&format!(
            "CREATE EXTENSION postgres_fdw; CREATE ROLE app; GRANT CREATE ON SCHEMA public TO app;
             GRANT USAGE ON FOREIGN DATA WRAPPER postgres_fdw TO app;
             SET ROLE app; CREATE TABLE orders {COLUMNS} PARTITION BY LIST (shard)"
        ));
        let mut last = 0;
        for (number, rows) in rows.iter().enumerate() {
            let shard = Shard::start();
            shard.run(&format!("{}; SELECT sample_enable('orders')", add_orders(number, last + 1, last + rows)));
            fleet.attach(number, shard.port);
            fleet.shards.push(shard);
            last += rows;
        }
        fleet
    }

    /// Makes the table of the shard at this port a partition.
    pub fn attach(&self, number: usize, port: u16) {
        self.connect().run(&format!(
            "CREATE SERVER shard{number} FOREIGN DATA WRAPPER postgres_fdw
                 OPTIONS (host '127.0.0.1', port '{port}', dbname 'postgres');
             CREATE USER MAPPING FOR app SERVER shard{number} OPTIONS (user 'app', password 'secret');
             CREATE FOREIGN TABLE orders_{number} PARTITION OF orders FOR VALUES IN ({number})
                 SERVER shard{number} OPTIONS (table_name 'orders')"
        ));
    }

    /// A session of `app` on the coordinator.
    #[track_caller]
    pub fn connect(&self) -> Session {
        let mut db = self.coordinator.connect();
        db.run("SET ROLE app");
        db
    }

    /// Leads the coordinator's later connections to each shard through a meter.
    pub fn meters(&self) -> Vec<Meter> {
        let meter = |(number, shard): (usize, &Shard)| {
            let meter = Meter::before(shard.port);
            self.connect().run(&format!("ALTER SERVER shard{number} OPTIONS (SET port '{}')", meter.port));
            meter
        };
        self.shards.iter().enumerate().map(meter).collect()
    }

    /// Has the coordinator go on with a new value for a setting.
    pub fn reconfigure(&self, setting: &str) {
        self.coordinator.configure(&[setting]);
        self.coordinator.connect().run("SELECT pg_reload_conf()");
    }
}
