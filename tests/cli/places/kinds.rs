//! The kinds of store with no node, each with the real server behind it. A test sees each as the folder
//! `disk`.

use std::process::Command;

use crate::harness::*;

pub struct Store {
    pub fleet: Fleet,
    pub place: String,
    /// As rclone names it, if `disk` and `mirror` are only copies.
    pub bucket: Option<String>,
    _server: Option<Process>,
}

impl Store {
    fn new(place: impl FnOnce(&mut Fleet) -> String) -> Store {
        let mut fleet = Fleet::new(0);
        fleet.sh("mkdir disk");

        // The emulated bucket is slow.
        fleet.configure("lambda = 0.01");
        let place = place(&mut fleet);
        Store {
            fleet,
            place,
            bucket: None,
            _server: None,
        }
    }

    pub fn folder() -> Store {
        Store::new(|fleet| fleet.path("disk").display().to_string())
    }

    /// The `ssh` on the path is the real one, with a config of its own.
    pub fn sftp() -> Store {
        let address = free_address();
        let mut store = Store::new(|fleet| {
            let path = format!(
                "{}:{}",
                fleet.path("bin").display(),
                std::env::var("PATH").unwrap()
            );
            fleet.environment.push(("PATH", path));
            let user = fleet.sh("id -un").out;
            format!(
                "sftp://{}@{address}{}",
                user.trim(),
                fleet.path("disk").display()
            )
        });

        store.fleet.sh(&format!(
            r#"mkdir -p bin /run/sshd
            ssh-keygen -qN '' -t ed25519 -f host; ssh-keygen -qN '' -t ed25519 -f user
            printf '%s\n' "ListenAddress {address}" "HostKey $PWD/host" "AuthorizedKeysFile $PWD/user.pub" \
                'StrictModes no' 'UsePAM yes' 'PidFile none' 'Subsystem sftp internal-sftp' > sshd_config
            printf '%s\n' "IdentityFile $PWD/user" "UserKnownHostsFile $PWD/known" \
                'StrictHostKeyChecking accept-new' > ssh_config
            printf '%s\n' '#!/bin/sh' "echo >> $PWD/logins" "exec /usr/bin/ssh -F $PWD/ssh_config \"\$@\"" > bin/ssh
            chmod +x bin/ssh"#
        ));

        let mut server = Process::spawn(
            Command::new("/usr/sbin/sshd")
                .arg("-De")
                .arg("-f")
                .arg(store.fleet.path("sshd_config")),
        );
        server.wait_for("listening");
        store._server = Some(server);
        store
    }

    pub fn rclone() -> Store {
        Store::new(|fleet| {
            configure_rclone(fleet, "[my disk]\ntype = local\n");
            format!("rclone:my disk:{}", fleet.path("disk").display())
        })
    }

    /// Its keys are in a profile, and the variables have wrong ones.
    pub fn bucket() -> Store {
        Store::bucket_behind(|server| server.to_owned())
    }

    /// `front` is given the server's address, and gives the one to use.
    pub fn bucket_behind(front: impl FnOnce(&str) -> String) -> Store {
        Store::in_a_bucket(|fleet, server, name| {
            let server = front(server);
            std::fs::write(
                fleet.path("credentials"),
                "[work]\naws_access_key_id = test\naws_secret_access_key = s3cret\n",
            )
            .unwrap();
            fleet.environment.extend([
                (
                    "AWS_SHARED_CREDENTIALS_FILE",
                    fleet.path("credentials").display().to_string(),
                ),
                ("AWS_ENDPOINT_URL", "http://127.0.0.1:1".into()),
            ]);
            format!("s3://{name}/prefix?endpoint=http://{server}&region=us-east-1&profile=work")
        })
    }

    pub fn rclone_bucket() -> Store {
        Store::in_a_bucket(|fleet, _, name| {
            // Without versions the emulator refuses the check that Debian's rclone makes after an upload.
            fleet.sh(&format!("rclone backend versioning cloud:{name} Enabled"));
            format!("rclone:cloud:{name}/prefix")
        })
    }

    fn in_a_bucket(place: impl FnOnce(&mut Fleet, &str, &str) -> String) -> Store {
        let server = std::env::var("HOLDFAST_TEST_S3").expect("HOST:PORT of an S3 server");
        let mut store = Store::new(|fleet| {
            let account = "access_key_id = test\nsecret_access_key = s3cret\nregion = us-east-1";
            configure_rclone(
                fleet,
                &format!(
                    "[cloud]\ntype = s3\nprovider = Other\nendpoint = http://{server}\n{account}\n"
                ),
            );

            let name = fleet.owner[..20].to_owned();
            fleet.sh(&format!("rclone mkdir cloud:{name}"));
            place(fleet, &server, &name)
        });

        store.bucket = Some(format!("cloud:{}", &store.fleet.owner[..20]));
        store
    }

    /// Runs `holdfast` with these words and then the place, which may have spaces in it.
    pub fn run_with_the_place(&self, words: &str) -> Ran {
        Ran::from(self.fleet.command(words).arg(&self.place))
    }

    /// As "s".
    pub fn added(self) -> Store {
        self.run_with_the_place("node add s").exits(0);
        self
    }

    /// As "s", with the folder `mirror` as its export "m".
    pub fn added_with(self, flag: &str) -> Store {
        let mirror = self
            .place
            .replace("/disk", "/mirror")
            .replace("/prefix", "/mirror");
        Ran::from(
            self.fleet
                .command(&format!("node add s {flag}"))
                .arg(format!("m={mirror}"))
                .arg(&self.place),
        )
        .exits(0);
        self
    }

    /// Runs a script that looks at `mirror`, or changes it.
    #[track_caller]
    pub fn in_the_mirror(&self, script: &str) -> String {
        self.with_a_copy("mirror", "mirror", script)
    }

    /// Runs a script that looks at `disk`, or changes it.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        self.with_a_copy("disk", "prefix", script)
    }

    #[track_caller]
    fn with_a_copy(&self, folder: &str, prefix: &str, script: &str) -> String {
        let Some(bucket) = &self.bucket else {
            return self.fleet.sh(script).out;
        };
        let script = format!(
            "rm -rf {folder}; mkdir {folder}; rclone -q copy {bucket}/{prefix} {folder}\n{script}\nrclone -q sync --checksum {folder} {bucket}/{prefix}"
        );
        self.fleet.sh(&script).out
    }
}

fn configure_rclone(fleet: &mut Fleet, config: &str) {
    std::fs::write(fleet.path("rclone.conf"), config).unwrap();
    fleet.environment.push((
        "RCLONE_CONFIG",
        fleet.path("rclone.conf").display().to_string(),
    ));

    // With this set, some releases of rclone cannot reach any bucket.
    fleet.environment.push(("AWS_CA_BUNDLE", String::new()));
}
