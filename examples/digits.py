"""Train on scikit-learn's handwritten digits: AdaSGD beside SGD, and AdaAdam beside Adam."""

import keras
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

from keras_adasgd import AdaAdam, AdaSGD


def main() -> None:
    pixels, labels = load_digits(return_X_y=True)
    x, test_x, y, test_y = train_test_split(pixels / 16, labels, random_state=0)

    print("optimizer  highest learning rate  test loss  test accuracy")
    for kind in (AdaSGD, keras.optimizers.SGD, AdaAdam, keras.optimizers.Adam):
        keras.utils.set_random_seed(0)
        model = keras.Sequential(
            [keras.layers.Dense(64, "relu"), keras.layers.Dense(10, "softmax")]
        )
        model.compile(kind(), loss="sparse_categorical_crossentropy", metrics=["accuracy"])
        history = model.fit(x, y, epochs=15, verbose=0).history
        rate = max(history.get("step_size", [float(model.optimizer.learning_rate)]))
        loss, accuracy = model.evaluate(test_x, test_y, verbose=0)
        print(f"{kind.__name__ + '()':9}  {rate:21.4f}  {loss:9.3f}  {accuracy:13.1%}")


if __name__ == "__main__":
    main()
