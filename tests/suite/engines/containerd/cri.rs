//! The calls that the kubelet makes to pull an image and to run a pod, from `runtime.v1`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use prost::Message;
use tonic::Status;

use super::grpc::call;

/// Any message whose first field is a string: an id, an image or a name.
#[derive(Clone, Message)]
struct Text {
    #[prost(string, tag = "1")]
    text: String,
}

fn text(text: &str) -> Text {
    Text { text: text.to_owned() }
}

#[derive(Message)]
struct ImageRequest {
    #[prost(message, tag = "1")]
    image: Option<Text>,
}

#[derive(Message)]
struct AnnotatedImage {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(btree_map = "string, string", tag = "2")]
    annotations: BTreeMap<String, String>,
}

#[derive(Message)]
struct StatusRequest {
    #[prost(message, tag = "1")]
    image: Option<AnnotatedImage>,
}

#[derive(Message)]
struct Login {
    #[prost(string, tag = "1")]
    user: String,
    #[prost(string, tag = "2")]
    password: String,
}

#[derive(Message)]
struct PullRequest {
    #[prost(message, tag = "1")]
    image: Option<Text>,
    #[prost(message, tag = "2")]
    login: Option<Login>,
}

#[derive(Clone, Message)]
struct PodMetadata {
    #[prost(string, tag = "1")]
    name: String,
    #[prost(string, tag = "2")]
    uid: String,
    #[prost(string, tag = "3")]
    namespace: String,
}

#[derive(Clone, Message)]
struct Namespaces {
    #[prost(int32, tag = "1")]
    network: i32,
}

/// With the node's network, a pod needs no CNI plugin.
const NODE: i32 = 2;

#[derive(Clone, Message)]
struct PodSecurity {
    #[prost(message, tag = "1")]
    namespaces: Option<Namespaces>,
}

#[derive(Clone, Message)]
struct LinuxPod {
    #[prost(message, tag = "2")]
    security: Option<PodSecurity>,
}

#[derive(Clone, Message)]
struct PodConfig {
    #[prost(message, tag = "1")]
    metadata: Option<PodMetadata>,
    #[prost(message, tag = "8")]
    linux: Option<LinuxPod>,
}

#[derive(Message)]
struct RunPodRequest {
    #[prost(message, tag = "1")]
    config: Option<PodConfig>,
}

#[derive(Message)]
struct ContainerConfig {
    #[prost(message, tag = "1")]
    metadata: Option<Text>,
    #[prost(message, tag = "2")]
    image: Option<Text>,
}

#[derive(Message)]
struct CreateContainerRequest {
    #[prost(string, tag = "1")]
    pod: String,
    #[prost(message, tag = "2")]
    config: Option<ContainerConfig>,
    #[prost(message, tag = "3")]
    pod_config: Option<PodConfig>,
}

#[derive(Message)]
struct ExecRequest {
    #[prost(string, tag = "1")]
    container: String,
    #[prost(string, repeated, tag = "2")]
    command: Vec<String>,
}

#[derive(Message)]
struct ExecResponse {
    #[prost(string, tag = "1")]
    stdout: String,
    #[prost(string, tag = "2")]
    stderr: String,
    #[prost(int32, tag = "3")]
    status: i32,
}

/// containerd's socket, or for the image service the snapshotter's.
pub struct Cri(pub PathBuf);

/// A pod of one container, which runs its image's own command. It is removed on drop.
pub struct Pod {
    socket: PathBuf,
    id: String,
    container: String,
}

impl Cri {
    pub fn is_ready(&self) -> bool {
        call::<()>(&self.0, "/runtime.v1.ImageService/ListImages", ()).is_ok()
    }

    pub fn pull(&self, image: &str) -> Result<(), Status> {
        call(&self.0, "/runtime.v1.ImageService/PullImage", ImageRequest { image: Some(text(image)) })
    }

    pub fn pull_as(&self, image: &str, user: &str, password: &str) -> Result<(), Status> {
        let login = Some(Login { user: user.to_owned(), password: password.to_owned() });
        call(&self.0, "/runtime.v1.ImageService/PullImage", PullRequest { image: Some(text(image)), login })
    }

    /// Asks as the kubelet does when it decides whether to pull.
    pub fn has_for_pod(&self, image: &str) -> bool {
        let annotations = BTreeMap::from([("kubernetes.io/config.source".to_owned(), "api".to_owned())]);
        let request = StatusRequest { image: Some(AnnotatedImage { name: image.to_owned(), annotations }) };
        call::<ImageRequest>(&self.0, "/runtime.v1.ImageService/ImageStatus", request).unwrap().image.is_some()
    }

    pub fn has(&self, image: &str) -> bool {
        let request = ImageRequest { image: Some(text(image)) };
        call::<ImageRequest>(&self.0, "/runtime.v1.ImageService/ImageStatus", request).unwrap().image.is_some()
    }

    pub fn try_remove(&self, image: &str) -> Result<(), Status> {
        call(&self.0, "/runtime.v1.ImageService/RemoveImage", ImageRequest { image: Some(text(image)) })
    }

    pub fn remove(&self, image: &str) {
        self.try_remove(image).unwrap();
    }

    pub fn run_pod(&self, image: &str) -> Pod {
        let name = format!("pod{}", fastrand::u32(..));
        let pod_config = Some(PodConfig {
            metadata: Some(PodMetadata { name: name.clone(), uid: name, namespace: "default".into() }),
            linux: Some(LinuxPod { security: Some(PodSecurity { namespaces: Some(Namespaces { network: NODE }) }) }),
        });
        let request = RunPodRequest { config: pod_config.clone() };
        let id = call::<Text>(&self.0, "/runtime.v1.RuntimeService/RunPodSandbox", request).unwrap().text;
        let mut pod = Pod { socket: self.0.clone(), id, container: String::new() };

        let config = Some(ContainerConfig { metadata: Some(text("main")), image: Some(text(image)) });
        let request = CreateContainerRequest { pod: pod.id.clone(), config, pod_config };
        pod.container = call::<Text>(&self.0, "/runtime.v1.RuntimeService/CreateContainer", request).unwrap().text;
        call::<()>(&self.0, "/runtime.v1.RuntimeService/StartContainer", text(&pod.container)).unwrap();
        pod
    }
}

impl Pod {
    /// What the script printed in the container.
    #[track_caller]
    pub fn shell(&self, script: &str) -> String {
        let command = ["/bin/sh", "-ec", script].map(str::to_owned).into();
        let request = ExecRequest { container: self.container.clone(), command };
        let done: ExecResponse = call(&self.socket, "/runtime.v1.RuntimeService/ExecSync", request).unwrap();
        assert_eq!(done.status, 0, "{}", done.stderr);
        done.stdout
    }
}

impl Drop for Pod {
    fn drop(&mut self) {
        for method in ["StopPodSandbox", "RemovePodSandbox"] {
            let outcome = call::<()>(&self.socket, &format!("/runtime.v1.RuntimeService/{method}"), text(&self.id));
            assert!(outcome.is_ok() || std::thread::panicking(), "{outcome:?}");
        }
    }
}
