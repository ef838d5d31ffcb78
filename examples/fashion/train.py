"""Train the demo network on Fashion-MNIST and write model.onnx. Needs torch and onnx."""

import argparse
from pathlib import Path

import torch
from dataset import DEBIAN_FOLDER, HERE, read_split
from torch import nn

BATCH = 128


def conv_norm(
    inputs: int, outputs: int, size: int = 1, stride: int = 1, groups: int = 1
) -> nn.Sequential:
    conv = nn.Conv2d(inputs, outputs, size, stride, size // 2, groups=groups, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs))


class InvertedResidual(nn.Module):
    """MobileNetV2's block: expand, filter each channel, project."""

    def __init__(self, inputs: int, hidden: int, outputs: int, stride: int, act: nn.Module) -> None:
        super().__init__()
        self.expand = conv_norm(inputs, hidden)
        self.depthwise = conv_norm(hidden, hidden, 3, stride, groups=hidden)
        self.project = conv_norm(hidden, outputs)
        self.act = act
        self.has_residual = stride == 1 and inputs == outputs

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = self.project(self.act(self.depthwise(self.act(self.expand(x)))))
        return x + y if self.has_residual else y


class FashionNet(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stem = conv_norm(1, 16, 3, stride=2)
        self.block1 = InvertedResidual(16, 48, 16, 1, nn.ReLU())
        self.block2 = InvertedResidual(16, 64, 32, 2, nn.ReLU())
        self.block3 = InvertedResidual(32, 96, 32, 1, nn.SiLU())
        self.block4 = InvertedResidual(32, 128, 64, 2, nn.SiLU())
        self.head = conv_norm(64, 128)
        self.pool = nn.AdaptiveAvgPool2d(1)
        self.classifier = nn.Linear(128, 10)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        x = self.stem(x).relu()
        x = self.block4(self.block3(self.block2(self.block1(x))))
        return self.classifier(self.pool(self.head(x).relu()).flatten(1))


def load(folder: Path, split: str) -> tuple[torch.Tensor, torch.Tensor]:
    """Pixels stay in 0..255: the first batch norm learns their scale."""
    pictures, labels = read_split(folder, split)
    return torch.from_numpy(pictures).float(), torch.from_numpy(labels).long()


def train(net: nn.Module, pictures: torch.Tensor, labels: torch.Tensor, epochs: int) -> None:
    steps = len(pictures) // BATCH
    optimizer = torch.optim.AdamW(net.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.01, total_steps=epochs * steps)
    net.train()
    for epoch in range(epochs):
        total = 0.0
        for batch in torch.randperm(len(pictures))[: steps * BATCH].view(steps, BATCH):
            x = pictures[batch]
            mirrored = torch.rand(BATCH, 1, 1, 1) < 0.5
            loss = nn.functional.cross_entropy(net(x.flip(3).where(mirrored, x)), labels[batch])
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            schedule.step()
            total += loss.item()
        print(f"epoch {epoch + 1}: loss {total / steps:.3f}", flush=True)
    net.eval()


@torch.no_grad()
def accuracy(net: nn.Module, pictures: torch.Tensor, labels: torch.Tensor) -> float:
    answers = torch.cat([net(batch).argmax(1) for batch in pictures.split(BATCH)])
    return (answers == labels).float().mean().item()


def export(net: nn.Module, path: Path) -> None:
    torch.onnx.export(
        net.to(memory_format=torch.contiguous_format),
        (torch.zeros(1, 1, 28, 28),),
        path,
        input_names=["pixels"],
        output_names=["logits"],
        opset_version=17,
        do_constant_folding=False,  # keeps the batch norms, for hptq to fold
        dynamo=False,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dataset", type=Path, default=DEBIAN_FOLDER, help="the four idx files")
    parser.add_argument("--epochs", type=int, default=10)
    args = parser.parse_args()

    torch.manual_seed(0)
    net = FashionNet().to(memory_format=torch.channels_last)
    train(net, *load(args.dataset, "train"), args.epochs)
    print(f"top-1 on the test set: {accuracy(net, *load(args.dataset, 't10k')):.2%}")
    export(net, HERE / "model.onnx")


if __name__ == "__main__":
    main()
