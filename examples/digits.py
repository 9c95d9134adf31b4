"""Train a small network on scikit-learn's handwritten digits, with no learning rate given."""

import keras
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from keras_adasgd import AdaAdam


def main() -> None:
    keras.utils.set_random_seed(0)
    pixels, labels = load_digits(return_X_y=True)
    x, test_x, y, test_y = train_test_split(pixels / 16, labels, random_state=0)

    model = keras.Sequential(
        [keras.Input((64,)), keras.layers.Dense(64, "relu"), keras.layers.Dense(10, "softmax")]
    )
    model.compile(optimizer=AdaAdam(), loss="sparse_categorical_crossentropy", metrics=["accuracy"])
    history = model.fit(x, y, epochs=15, validation_data=(test_x, test_y), verbose=0).history

    print("epoch  learning rate  test accuracy")
    columns = history["learning_rate"], history["val_accuracy"]
    for epoch, (rate, accuracy) in enumerate(zip(*columns, strict=True), 1):
        print(f"{epoch:5d}  {rate:13.5f}  {accuracy:13.1%}")


if __name__ == "__main__":
    main()
