//! Mounts, which need root.

use super::Fleet;

/// A small file system of its own.
pub struct Disk(std::path::PathBuf);

impl Disk {
    pub fn mount(fleet: &Fleet, name: &str) -> Disk {
        Disk::mount_as(fleet, name, "tmpfs -o size=8m")
    }

    pub fn mount_as(fleet: &Fleet, name: &str, kind: &str) -> Disk {
        fleet.sh(&format!("mkdir {name}; mount -t {kind} none {name}"));
        Disk(fleet.path(name))
    }

    /// With no links, modes or owners.
    pub fn exfat(fleet: &Fleet, name: &str) -> Disk {
        fleet.sh(&format!(
            "mkdir {name}; truncate -s 64M {name}.img; mkfs.exfat {name}.img
            device=$(losetup -f --show {name}.img); mount.exfat-fuse $device {name}; losetup -d $device"
        ));
        Disk(fleet.path(name))
    }

    /// On the image `NAME.img`.
    pub fn ext4(fleet: &Fleet, name: &str) -> Disk {
        fleet.sh(&format!(
            "mkdir {name}; mkfs.ext4 -qb 4096 {name}.img 64M; mount -o loop {name}.img {name}"
        ));
        Disk(fleet.path(name))
    }

    pub fn fill(&self) {
        let mut file = std::fs::File::create(self.0.join("filler")).unwrap();
        std::io::copy(&mut std::io::repeat(1), &mut file).unwrap_err();
    }
}

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount")
            .arg("-l")
            .arg(&self.0)
            .status();
    }
}
